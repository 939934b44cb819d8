# The controller finds a silent failure by probing, and is restarted without a packet being lost.
version: 1
topology: ring:5
flows:
  - {name: hit, from: r0, to: r1, policy: voip}
  - {name: spared, from: r2, to: r3, policy: voip}
events:
  - {at: 1s, link_blackhole: [r0, r1]}
  - {at: 3s, controller_stop: true}
  - {at: 4s, controller_start: true}
duration: 6s
expect:
  - {flow: hit, max_outage: 400ms, path: [r0, r4, r3, r2, r1]}
  - {flow: spared, max_loss: 0%}
