# Prometheus's alert rules for scopegate. Test a change with `promtool test rules rules.test.yaml`.
groups:
  - name: scopegate
    rules:
      - alert: ScopegateDown
        expr: up{job=~".*scopegate.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: ScopegateNotReady
        expr: scopegate_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."

      - alert: ScopegateAuditUnwritable
        expr: scopegate_audit_writable == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write audit records."

      - alert: ScopegateAuditRecordsLost
        expr: increase(scopegate_audit_records_lost_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has lost audit records."

      - alert: ScopegateLogLinesDropped
        expr: increase(scopegate_log_lines_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops lines of its log. Check what reads its standard error."

      - alert: ScopegateCollectorBehind
        expr: scopegate_audit_unforwarded_records > 1000
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The collector has not taken {{ $value }} audit records of {{ $labels.instance }}."

      - alert: ScopegateReloadFailed
        expr: scopegate_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses its changed files and keeps the old ones. Run scopegate check."

      - alert: ScopegatePoliciesDiffer
        expr: count by (job, namespace) (count by (job, namespace, version) (scopegate_policy_info)) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The replicas of {{ $labels.job }} enforce {{ $value }} different policies."

      - alert: ScopegateKeySetMissing
        expr: scopegate_key_set_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no keys of {{ $labels.issuer }}, and refuses its tokens."

      - alert: ScopegateKeySetFetchFailing
        expr: increase(scopegate_key_set_fetch_failures_total[15m]) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps failing to fetch the keys of {{ $labels.issuer }}."

      - alert: ScopegateStoreAway
        expr: scopegate_cluster_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach the shared store, and hears of no revocation."

      - alert: ScopegateCertificateExpiring
        expr: scopegate_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The certificate of [{{ $labels.listener }}] on {{ $labels.instance }} has less than 14 days left."

      - alert: ScopegateApiKeysExpiring
        expr: max by (job, namespace) (scopegate_api_keys_expiring{within="7d"}) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "API keys of {{ $labels.job }} that expire within 7 days: {{ $value }}. See scopegate key list, and rotate or revoke them."

      - alert: ScopegateConnectionsRefused
        expr: increase(scopegate_connections_refused_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is at max_connections."

      - alert: ScopegateServerErrors
        expr: >-
          sum by (job, api) (rate(scopegate_decisions_total{status=~"5.."}[5m]))
          / sum by (job, api) (rate(scopegate_decisions_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to {{ $labels.api }} end in 5xx."

      - alert: ScopegateAuthenticationFailures
        expr: sum by (job, api) (rate(scopegate_decisions_total{decision="deny", status="401"}[5m])) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "More than one request a second to {{ $labels.api }} has no valid credential."
