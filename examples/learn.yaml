# qroute run examples/learn.yaml --plugin examples/learn.py
version: 2
topology: ring:4,delay=5ms
program: bridge
controller: {name: learn, options: {ageing: 2s}}
flows:
  - {name: there, from: r0, to: r1, rate: 400kbps, start: 200ms}
  - {name: back, from: r1, to: r0, rate: 400kbps, start: 200ms}
events:
  - {at: 1s, link_down: [r0, r1]}
duration: 2s
expect:
  - {flow: there, path: [r0, r3, r2, r1], max_outage: 500ms}
