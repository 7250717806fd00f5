# For `promtool test rules`. Each case has one series that must raise the alert, and others that must not.
rule_files: [sidestep-alerts.yml]
evaluation_interval: 30s
tests:
  - interval: 1m
    input_series:
      - { series: 'sidestep_port_up{router="a",interface="dead"}', values: "1 0x20" }
      - { series: 'sidestep_port_suspect{router="a",interface="dead"}', values: "0x21" }
      - { series: 'sidestep_port_up{router="a",interface="drilled"}', values: "1 0x20" }
      - { series: 'sidestep_port_suspect{router="a",interface="drilled"}', values: "0 1x20" }
      - { series: 'sidestep_routes{router="falling"}', values: "100x21" }
      - { series: 'sidestep_protected_routes{router="falling"}', values: "100x5 50x15" }
      - { series: 'sidestep_routes{router="always low"}', values: "100x21" }
      - { series: 'sidestep_protected_routes{router="always low"}', values: "20x21" }
      - { series: 'sidestep_hitless_whole{router="a",policy="voice"}', values: "1 0x20" }
      - { series: 'sidestep_hitless_whole{router="a",policy="video"}', values: "1x21" }
      - { series: 'up{job="sidestep",instance="gone"}', values: "1 0x20" }
      - { series: 'up{job="sidestep",instance="there"}', values: "1x21" }
      - { series: 'up{job="other",instance="gone"}', values: "0x21" }
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 0m
        exp_samples: []
      - expr: count by (alertname, router, interface, policy, job, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="SidestepPortDead",router="a",interface="dead"}', value: 1 }
          - { labels: '{alertname="SidestepCoverageFalling",router="falling"}', value: 1 }
          - { labels: '{alertname="SidestepHitlessNotWhole",router="a",policy="voice"}', value: 1 }
          - { labels: '{alertname="SidestepAgentMissing",job="sidestep",instance="gone"}', value: 1 }
