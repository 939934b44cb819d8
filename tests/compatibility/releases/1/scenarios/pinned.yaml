# One flow takes its policy's route, one the least-delay path, and one a list of routers.
version: 1
topology: topohub:topozoo/Abilene
flows:
  - {name: planned, from: Seattle, to: Atlanta, policy: voip}
  - {name: quickest, from: Seattle, to: Atlanta, policy: voip, route: ldp}
  - name: scenic
    from: Seattle
    to: Atlanta
    policy: voip
    route: [Seattle, Sunnyvale, Los Angeles, Houston, Atlanta]
duration: 2s
expect:
  - {flow: quickest, path: [Seattle, Denver, Kansas City, Indianapolis, Atlanta]}
  - {flow: scenic, compliant: true, path: [Seattle, Sunnyvale, Los Angeles, Houston, Atlanta]}
