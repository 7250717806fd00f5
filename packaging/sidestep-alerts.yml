# Prometheus alert rules for agents that run with --metrics. List this file under `rule_files`, and
# scrape the agents in a job whose name starts with "sidestep".
groups:
  - name: sidestep
    rules:
      # A port that is only suspect, or in a drill, still works.
      - alert: SidestepPortDead
        expr: sidestep_port_up == 0 unless sidestep_port_suspect == 1
        for: 30s
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.router }} is dead"
          description: "`sidestep show failures` gives the cause, and what was repaired."

      - alert: SidestepCoverageFalling
        expr: |
          sidestep_protected_routes / clamp_min(sidestep_routes, 1)
            < max_over_time((sidestep_protected_routes / clamp_min(sidestep_routes, 1))[1d:1m]) - 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.router }} protects only {{ $value | humanizePercentage }} of its routes"
          description: "That is over 5 points below the last day's best. `sidestep show coverage` says why."

      - alert: SidestepHitlessNotWhole
        expr: sidestep_hitless_whole == 0
        for: 30s
        labels:
          severity: warning
        annotations:
          summary: "The hitless policy {{ $labels.policy }} is not whole at {{ $labels.router }}"
          description: "One more failure can lose its packets. `sidestep show hitless` names the path."

      - alert: SidestepAgentMissing
        expr: up{job=~"sidestep.*"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Sidestep at {{ $labels.instance }} does not answer"
          description: "The router may be unprotected. Run `sidestep doctor` on it."
