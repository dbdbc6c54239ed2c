# All is well for ten minutes, and then everything goes wrong.
rule_files: [../../../../docs/admin/charms.rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="charms-server",instance="a"}', values: 1x10 0x20}
      - {series: 'charms_server_leader{instance="a"}', values: 1x10 0x14 1x5}
      - {series: 'charms_server_leader{instance="b"}', values: 0x25 1x5}
      - {series: 'charms_server_alerts{kind="no-signal"}', values: 0x10 1x20}
      - {series: 'charms_server_alerts{kind="host-missing"}', values: 0x10 3x20}
      - {series: 'charms_server_stream_hosts{stream="art"}', values: 20x30}
      - {series: 'charms_server_stream_hosts_with_backup{stream="art"}', values: 20x10 2x20}
      - {series: charms_server_failover_pause_seconds_count, values: 0+1x10 12+2x20}
      - {series: 'charms_server_failover_pause_seconds_bucket{le="2"}', values: 0+1x30}
      - {series: charms_server_webhook_failures_total, values: 0x10 1x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 10m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 24m
        exp_samples:
          - {labels: '{alertname="CharmsServerDown"}', value: 1}
          - {labels: '{alertname="CharmsNoLeader"}', value: 1}
          - {labels: '{alertname="CharmsLectureAtRisk"}', value: 1}
          - {labels: '{alertname="CharmsHostsMissing"}', value: 1}
          - {labels: '{alertname="CharmsHostsWithoutBackup"}', value: 1}
          - {labels: '{alertname="CharmsSlowFailovers"}', value: 1}
          - {labels: '{alertname="CharmsWebhookFailing"}', value: 1}
      - expr: count(ALERTS{alertname="CharmsTwoLeaders",alertstate="firing"})
        eval_time: 29m
        exp_samples: [{labels: '{}', value: 1}]
