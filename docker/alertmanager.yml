# This only shows alerts on Alertmanager's own page. Add a receiver that reaches people.
route:
  receiver: control-room
  group_by: [site, alertname]
  group_wait: 5s

receivers:
  - name: control-room
