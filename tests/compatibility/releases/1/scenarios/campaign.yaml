# Random links fail and are repaired, one flaps, and a router goes down. The seed decides which.
version: 1
topology: grid:3x3
flows:
  - {name: across, from: r0, to: r8, policy: conferencing}
  - {name: back, from: r6, to: r2, policy: desktop}
events:
  - {at: 1s, fail_links: 1, over: 1s, repair_after: 1s}
  - {at: 4s, link_flap: [r0, r1], period: 1s, count: 2}
  - {at: 7s, router_down: r4}
duration: 9s
seed: 3
expect:
  - {flow: across, max_outage: 500ms}
