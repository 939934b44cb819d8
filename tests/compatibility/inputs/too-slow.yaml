# The one link is slower than the flow expects, and than most policies allow.
version: 1
topology:
  - {src: a, dst: b, delay: 120ms}
flows:
  - {name: call, from: a, to: b, policy: voip}
duration: 1s
expect:
  - {flow: call, max_delay: 10ms}
