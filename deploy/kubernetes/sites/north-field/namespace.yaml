apiVersion: v1
kind: Namespace
metadata:
  name: north-field
  # A hardened cluster would otherwise refuse the privileged pod of cable.yaml. A site whose lines are all on terminal
  # servers can say `restricted` on both lines.
  labels:
    pod-security.kubernetes.io/enforce: privileged
    pod-security.kubernetes.io/warn: privileged
