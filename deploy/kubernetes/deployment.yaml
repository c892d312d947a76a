apiVersion: apps/v1
kind: Deployment
metadata:
  name: loadstream
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: loadstream
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: loadstream
    spec:
      # Otherwise the Service would set LOADSTREAM_PORT=tcp://..., which the worker would take for its own setting.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # For the pause below, up to 15 s for the batch in hand, and leaving the group.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: loadstream
      containers:
        - name: worker
          image: loadstream
          args: [run]
          ports:
            - {name: http, containerPort: 6066}
          envFrom:
            - configMapRef: {name: loadstream}
          env:
            - name: LOADSTREAM_READ_TOKEN
              valueFrom:
                secretKeyRef: {name: loadstream, key: read-token}
            - name: LOADSTREAM_WRITE_TOKEN
              valueFrom:
                secretKeyRef: {name: loadstream, key: write-token}
            - name: LOADSTREAM_WEATHER_KEY
              valueFrom:
                secretKeyRef: {name: loadstream, key: weather-key, optional: true}
            - name: LOADSTREAM_KAFKA_PASSWORD
              valueFrom:
                secretKeyRef: {name: loadstream, key: kafka-password, optional: true}
            - name: LOADSTREAM_REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: loadstream, key: redis-password, optional: true}
            - name: LOADSTREAM_REDIS_SENTINEL_PASSWORD
              valueFrom:
                secretKeyRef: {name: loadstream, key: redis-sentinel-password, optional: true}
            - name: LOADSTREAM_ARCHIVE_PASSWORD
              valueFrom:
                secretKeyRef: {name: loadstream, key: archive-password, optional: true}
          # A worker uses up to two cores at the top of the hour, and little between. A limit would delay forecasts.
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
          # With scope=intake, a pod stays up and in the Service while Redis is away or its states are being rebuilt,
          # since it still takes readings into Kafka.
          startupProbe:
            httpGet: {path: "/healthz?scope=intake", port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: "/healthz?scope=intake", port: http}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: "/readyz?scope=intake", port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Requests still arrive until every node has heard that the pod is ending.
            preStop:
              exec:
                command: [sleep, "5"]
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
