# A trace makes a link slow. Probes notice, and the call moves to a path within its bound.
version: 1
topology: [[a, b], [a, c], [c, b]]
link_defaults: {delay: 20ms}
replay: replay-trace.csv
flows:
  - {name: call, from: a, to: b, policy: voip}
duration: 6s
expect:
  - {flow: call, path: [a, c, b]}
