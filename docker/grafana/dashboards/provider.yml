apiVersion: 1
providers:
  - name: gsehub
    type: file
    options:
      path: /etc/grafana/provisioning/dashboards
