# Copy this folder for each site, then: kubectl apply --kustomize deploy/kubernetes/sites/north-field
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: north-field
resources: [namespace.yaml, ../../base]
patches:
  - path: cable.yaml
configMapGenerator:
  - {name: site, files: [site.yaml]}
images:
  - {name: oldwire, newName: oldwire, newTag: 0.2.0}  # newName: where you pushed the image
