# Sample Prometheus rules for CHARMS. Scrape the servers as the job "charms-server".
groups:
  - name: charms
    rules:
      - alert: CharmsServerDown
        expr: up{job="charms-server"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The CHARMS server {{ $labels.instance }} does not answer."

      - alert: CharmsNoLeader
        expr: (sum(charms_server_leader) or vector(0)) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No server leads. Streams go on, but no further classroom is matched."

      - alert: CharmsTwoLeaders
        expr: sum(charms_server_leader) > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Two servers lead. Check that only one PostgreSQL host is a primary."

      # The server has already waited 20 s before it counts one of these.
      - alert: CharmsLectureAtRisk
        expr: sum by (kind) (charms_server_alerts{kind=~"no-signal|source-broken|no-room"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "An alert of the kind {{ $labels.kind }} stands. The portal's Alerts page says more."

      - alert: CharmsHostsMissing
        expr: sum(charms_server_alerts{kind="host-missing"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "Booked classrooms that are not connected or cannot be reached: {{ $value }}."

      - alert: CharmsHostsWithoutBackup
        expr: charms_server_stream_hosts >= 10 and charms_server_stream_hosts_with_backup < 0.5 * charms_server_stream_hosts
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most hosts of {{ $labels.stream }} have no backup, and pause if their relayer fails."

      - alert: CharmsSlowFailovers
        expr: >
          sum(increase(charms_server_failover_pause_seconds_count[10m]))
          - sum(increase(charms_server_failover_pause_seconds_bucket{le=~"2(\\.0)?"}[10m])) >= 5
        labels: {severity: warning}
        annotations:
          summary: "Five or more failovers in ten minutes stopped a picture for over 2 s."

      - alert: CharmsWebhookFailing
        expr: sum(increase(charms_server_webhook_failures_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The server has given up a message to its webhook."
