apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: loadstream
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: loadstream
