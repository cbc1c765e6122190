# The pipeline's own health. Alarms about the grid reach Alertmanager through `gridsentry forward`.
groups:
  - name: gridsentry
    rules:
      - alert: GridSentryNotDetecting
        expr: absent(gridsentry_ready == 1)
        for: 1m
        labels: { severity: critical }
        annotations: { summary: No worker is ready. }

      - alert: GridSentryAreaStalled
        expr: sum by (site, area) (rate(gridsentry_scans_total[5m])) == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Area {{ $labels.area }} checks no scans." }

      - alert: GridSentryFallingBehind
        expr: gridsentry_lag_records > 10000 and deriv(gridsentry_lag_records[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The {{ $labels.stage }} stage is falling behind. Add workers." }

      - alert: GridSentryRejectingRecords
        expr: sum by (site, area) (rate(gridsentry_records_total{fate="rejected"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The rejected topic has the reasons for area {{ $labels.area }}." }

      - alert: GridSentryReadingsMissing
        expr: gridsentry_missing_ratio > 0.2
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Area {{ $labels.area }} misses over a fifth of its readings." }
