# yaml-language-server: $schema=scenario.schema.json
version: 1
topology: links.csv
policies:
  robot: {delay: 50ms, jitter: 30ms, loss: 10%, bandwidth: 200kbps}
flows:
  - {name: arm, from: lab, to: factory, policy: robot, size: 200}
events:
  - {at: 2s, link_down: [metro, factory]}
duration: 4s
expect:
  - {flow: arm, compliant: true, max_outage: 250ms, path: [lab, cloud, factory]}
