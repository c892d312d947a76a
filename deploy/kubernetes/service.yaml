apiVersion: v1
kind: Service
metadata:
  name: loadstream
spec:
  selector:
    app.kubernetes.io/name: loadstream
  ports:
    - {name: http, port: 6066, targetPort: http}
