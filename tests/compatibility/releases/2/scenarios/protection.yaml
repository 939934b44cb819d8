# Keys that the first release did not have.
version: 2
topology: grid:3x3
link_defaults: {bandwidth: 10Mbps, queue: 100 packets}
risk_groups:
  duct: [[r0, r1], [r1, r4]]
controller: {reroute: false}
flows:
  - {name: call, from: r0, to: r2, policy: voip}
  - {name: caller, from: r6, to: r8, policy: voip, arrivals: 120/min, holding: 1s}
events:
  - {at: 0.5s, group_down: duct}
  - {at: 1s, group_up: duct}
  - {at: 1.5s, router_down: r1}
  - {at: 1.5s, set_link: [r6, r7], delay: 9ms, one_way: true}
duration: 2s
expect: [{flow: call, max_outage: 100ms}]
