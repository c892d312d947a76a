apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: loadstream
spec:
  scaleTargetRef:
    name: loadstream
  # Never none: workers also serve HTTP, and forecast for silent meters while there is no lag.
  minReplicaCount: 2
  # The number of partitions. Further workers would get none.
  maxReplicaCount: 12
  advanced:
    horizontalPodAutoscalerConfig:
      # Each change shares the partitions anew. So a short burst adds no worker, and those that the top of the hour
      # has needed stay for the next.
      behavior:
        scaleUp:
          stabilizationWindowSeconds: 60
        scaleDown:
          stabilizationWindowSeconds: 3600
  triggers:
    - type: kafka
      metadata:
        bootstrapServersFromEnv: LOADSTREAM_KAFKA
        consumerGroup: loadstream
        topic: loadstream.readings
        # Messages for each worker: about a minute's work, at one reading of a `full` meter to a message.
        lagThreshold: "40000"
        offsetResetPolicy: earliest
