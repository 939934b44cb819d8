# The names occur nowhere in a report's own text, so finding one there means something.
version: 1
topology:
  - {src: oslo, dst: bern, delay: 5ms}
  - {src: riga, dst: porto, delay: 10ms}
  - {src: bern, dst: porto, delay: 5ms}
  - {src: oslo, dst: riga, delay: 10ms, cost: 5}
flows:
  - {name: outbound-call, from: oslo, to: porto, policy: voip}
  - {name: nearby-call, from: bern, to: oslo, policy: voip}
events:
  - {at: 1s, link_down: [bern, porto]}
duration: 2s
expect:
  - {flow: outbound-call, max_outage: 250ms}
