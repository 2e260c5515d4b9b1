# Each alert fires for the job that has its fault, and no alert for a job that is well or only briefly unwell.
rule_files: [rules.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="scopegate"}', values: 0x90 }
      - { series: 'up{job="scopegate-good"}', values: 1x60 0 1x30 }
      - { series: 'up{job="other"}', values: 0x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateDown", job="scopegate"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_ready{job="bad"}', values: 0x90 }
      - { series: 'scopegate_ready{job="good"}', values: 1x57 0x30 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateNotReady", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_audit_writable{job="bad"}', values: 0x90 }
      - { series: 'scopegate_audit_writable{job="good"}', values: 1x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateAuditUnwritable", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_audit_records_lost_total{job="bad"}', values: 0x58 1x30 }
      - { series: 'scopegate_audit_records_lost_total{job="good"}', values: 7x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateAuditRecordsLost", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_log_lines_dropped_total{job="bad"}', values: 0x58 1x30 }
      - { series: 'scopegate_log_lines_dropped_total{job="good"}', values: 7x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateLogLinesDropped", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_audit_unforwarded_records{job="bad"}', values: 1001x90 }
      - { series: 'scopegate_audit_unforwarded_records{job="good"}', values: 900x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateCollectorBehind", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_last_reload_successful{job="bad"}', values: 0x90 }
      - { series: 'scopegate_last_reload_successful{job="good"}', values: 1x58 0x30 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateReloadFailed", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_policy_info{job="bad", instance="1", version="a"}', values: 1x90 }
      - { series: 'scopegate_policy_info{job="bad", instance="2", version="b"}', values: 1x90 }
      - { series: 'scopegate_policy_info{job="good", instance="1", version="c"}', values: 1x90 }
      - { series: 'scopegate_policy_info{job="good", instance="2", version="c"}', values: 1x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegatePoliciesDiffer", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_key_set_up{job="bad", issuer="i"}', values: 0x90 }
      - { series: 'scopegate_key_set_up{job="good", issuer="i"}', values: 1x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateKeySetMissing", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_key_set_fetch_failures_total{job="bad", issuer="i"}', values: 0+1x90 }
      - { series: 'scopegate_key_set_fetch_failures_total{job="good", issuer="i"}', values: 0x50 1x40 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateKeySetFetchFailing", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_cluster_up{job="bad"}', values: 0x90 }
      - { series: 'scopegate_cluster_up{job="good"}', values: 1x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateStoreAway", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_certificate_expiry_timestamp_seconds{job="bad", listener="server"}', values: 1123200x90 }
      - { series: 'scopegate_certificate_expiry_timestamp_seconds{job="good", listener="server"}', values: 1296000x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateCertificateExpiring", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_api_keys_expiring{job="bad", instance="a", within="7d"}', values: 2x90 }
      - { series: 'scopegate_api_keys_expiring{job="bad", instance="b", within="7d"}', values: 2x90 }
      - { series: 'scopegate_api_keys_expiring{job="good", within="7d"}', values: 0x90 }
      - { series: 'scopegate_api_keys_expiring{job="good", within="30d"}', values: 5x90 }
      - { series: 'scopegate_api_keys_expiring{job="rotated", within="7d"}', values: 1x60 0x30 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateApiKeysExpiring", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_connections_refused_total{job="bad"}', values: 0+1x90 }
      - { series: 'scopegate_connections_refused_total{job="good"}', values: 3x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateConnectionsRefused", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_decisions_total{job="bad", api="a", decision="allow", status="200"}', values: 0+90x90 }
      - { series: 'scopegate_decisions_total{job="bad", api="a", decision="allow", status="502"}', values: 0+10x90 }
      - { series: 'scopegate_decisions_total{job="good", api="a", decision="allow", status="200"}', values: 0+99x90 }
      - { series: 'scopegate_decisions_total{job="good", api="a", decision="allow", status="502"}', values: 0+1x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateServerErrors", job="bad"}', value: 1 }]

  - interval: 1m
    input_series:
      - { series: 'scopegate_decisions_total{job="bad", api="a", decision="deny", status="401"}', values: 0+120x90 }
      - { series: 'scopegate_decisions_total{job="good", api="a", decision="deny", status="401"}', values: 0+30x90 }
      - { series: 'scopegate_decisions_total{job="good", api="a", decision="deny", status="403"}', values: 0+600x90 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{ labels: '{alertname="ScopegateAuthenticationFailures", job="bad"}', value: 1 }]
