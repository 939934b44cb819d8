# No path meets the policy, but the best one scores enough to be installed.
version: 1
topology:
  - {src: a, dst: b, delay: 110ms}
policies:
  haptic: {delay: 100ms, zero_at: {delay: 200ms}, threshold: 80%}
flows:
  - {name: touch, from: a, to: b, policy: haptic}
duration: 2s
expect:
  - {flow: touch, compliant: false, min_score: 80%}
