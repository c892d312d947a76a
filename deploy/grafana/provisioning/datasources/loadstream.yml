apiVersion: 1
datasources:
  - name: Prometheus
    uid: loadstream-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      timeInterval: 15s

  # No metric names a meter, so forecasts come from the HTTP API.
  - name: Loadstream
    uid: loadstream-api
    type: yesoreyeram-infinity-datasource
    access: proxy
    url: http://api:6066
    jsonData:
      auth_method: bearerToken
      allowedHosts: ["http://api:6066"]
    secureJsonData:
      bearerToken: $LOADSTREAM_READ_TOKEN
