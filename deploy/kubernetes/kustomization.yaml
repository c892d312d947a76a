# Workers for a Kafka and a Redis that you already have. docs/deployment.md has the steps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: loadstream

resources:
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml
  # Needs KEDA. Without it, remove this line and set `replicas` in the Deployment.
  - scaled-object.yaml

images:
  - name: loadstream
    newName: registry.example/loadstream
    newTag: 0.1.0

# Its name carries a digest, so a change rolls the workers.
configMapGenerator:
  - name: loadstream
    literals:
      # KEDA reads this too, from another namespace, so give the full name.
      - LOADSTREAM_KAFKA=kafka.kafka.svc:9092
      - LOADSTREAM_REDIS=redis://redis.redis.svc:6379
      - LOADSTREAM_PARTITIONS=12
      - LOADSTREAM_REPLICATION=3
      - LOADSTREAM_LOG_FORMAT=json
      - LOADSTREAM_TIMEZONE=UTC
