groups:
  - name: mark_a
    rules:
      - { alert: Busy_mark_a, expr: 'jobs_total{team="a"} > 0', labels: { team: a } }
  - name: mark_b
    rules:
      - { alert: Busy_mark_b, expr: 'jobs_total{team="b"} > 0', labels: { team: b } }
  - name: shared
    rules:
      - { alert: Busy, expr: jobs_total > 0 }
