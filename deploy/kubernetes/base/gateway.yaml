# One site's gateway. Each folder in ../sites puts it in a namespace of its own, on the node that has the cable.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: oldwire
spec:
  replicas: 1
  strategy: {type: Recreate}  # a line has one master, and a journal one writer
  selector:
    matchLabels: {app.kubernetes.io/name: oldwire}
  template:
    metadata:
      labels: {app.kubernetes.io/name: oldwire}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      # A site that loses its uplink must keep polling and storing: its pod has nowhere else to go.
      tolerations:
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute}
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 20
        fsGroup: 20
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: gateway
          image: oldwire:0.2.0
          env:
            - {name: OLDWIRE_LOG_FORMAT, value: json}
          envFrom:
            - secretRef: {name: oldwire, optional: true}
          ports:
            - {name: web, containerPort: 8080}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          startupProbe:
            exec: &heartbeat
              command: [sh, -c, 'test -n "$(find "$OLDWIRE_HEARTBEAT" -mmin -1)"']
            periodSeconds: 5
            timeoutSeconds: 30
            failureThreshold: 60
          livenessProbe:
            exec: *heartbeat
            periodSeconds: 30
            timeoutSeconds: 30  # On a small, busy node the engine alone can take many seconds to start the command.
          volumeMounts:
            - {name: site, mountPath: /etc/oldwire, readOnly: true}
            - {name: journal, mountPath: /var/lib/oldwire}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: site
          configMap: {name: site}
        - name: journal
          persistentVolumeClaim: {claimName: journal}
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 16Mi}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: journal
spec:
  accessModes: [ReadWriteOnce]
  storageClassName: local-path
  resources:
    requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: oldwire
  labels: {app.kubernetes.io/name: oldwire}
spec:
  selector: {app.kubernetes.io/name: oldwire}
  ports:
    - {name: web, port: 8080, targetPort: web}
