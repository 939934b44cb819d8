# Two flows meet one dead link. The one that has spent more of its budget gets the quicker detour.
version: 1
topology:
  - {src: near, dst: hub, delay: 5ms}
  - {src: far, dst: hub, delay: 80ms}
  - {src: hub, dst: goal, delay: 10ms}
  - {src: hub, dst: slow, delay: 45ms}
  - {src: slow, dst: goal, delay: 45ms}
  - {src: hub, dst: quick, delay: 10ms, cost: 9}
  - {src: quick, dst: goal, delay: 10ms}
controller: {reroute: false}
flows:
  - {name: early, from: near, to: goal, policy: voip}
  - {name: late, from: far, to: goal, policy: voip}
events:
  - {at: 2s, link_down: [hub, goal]}
duration: 4s
expect:
  - {flow: early, max_delay: 150ms, path: [near, hub, slow, goal]}
  - {flow: late, max_delay: 150ms, path: [far, hub, quick, goal]}
