# Example Prometheus rules. They expect the console to be scraped by a job called mpcd.
groups:
  - name: mpcd
    rules:
      - alert: MpcdConsoleDown
        expr: up{job="mpcd"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The console at {{ $labels.instance }} is down, so no other mpcd alert can fire."

      - alert: MpcdLogUnreadable
        expr: mpcd_log_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The run log cannot be read, so the state of control is unknown."

      - alert: MpcdDaemonDown
        expr: mpcd_daemon_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The daemon for {{ $labels.site }} has stopped, or shows no sign of life."

      - alert: MpcdNotInControl
        expr: >-
          mpcd_in_control == 0
          and on (instance, site) mpcd_mode{mode="control"} == 1
          and on (instance, site) mpcd_daemon_up == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The plant at {{ $labels.site }} is running its own profile."

      - alert: MpcdNoFreshPlan
        expr: mpcd_ready == 0 and on (instance, site) mpcd_daemon_up == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Runs at {{ $labels.site }} are failing or overdue."

      - alert: MpcdPlanRunningOut
        expr: mpcd_plan_remaining_seconds > 0 and mpcd_plan_remaining_seconds < 4 * 3600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The plan at {{ $labels.site }} ends in {{ $value | humanizeDuration }}."

      - alert: MpcdUnderMinimumPressure
        expr: mpcd_plan_violation{limit="min_pressure_m"} > 0.1
        labels: {severity: critical}
        annotations:
          summary: "The plan at {{ $labels.site }} leaves {{ $labels.element }} under the minimum pressure."

      # The daemon has already confirmed these, and customers may be short, so they do not wait.
      - alert: MpcdLowPressure
        expr: mpcd_alarm{code="low_pressure"} == 1
        labels: {severity: critical}
        annotations:
          summary: "A logger at {{ $labels.site }} measures low pressure."

      - alert: MpcdUrgentAlarm
        expr: mpcd_alarm{priority="high", code!="low_pressure"} == 1 unless mpcd_alarm_shelved == 1
        labels: {severity: critical}
        annotations:
          summary: "Alarm {{ $labels.code }} is open at {{ $labels.site }}."

      - alert: MpcdAlarmOpen
        expr: mpcd_alarm{priority!="high", code!="low_pressure"} == 1 unless mpcd_alarm_shelved == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Alarm {{ $labels.code }} is open at {{ $labels.site }}."
