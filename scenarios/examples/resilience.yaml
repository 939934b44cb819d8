# Calls across Geant2010 while random links fail. The controller does not replan, so only the
# backup entries help. `qroute sweep` compares planners on it.
version: 2
topology: topohub:topozoo/Geant2010
controller: {reroute: false, probe_interval: 200ms}
flows:
  - {name: pt-ee, from: PT, to: EE, policy: voip}
  - {name: is-gr, from: IS, to: GR, policy: voip}
  - {name: es-ru, from: ES, to: RU, policy: voip}
  - {name: tr-no, from: TR, to: "NO", policy: voip}
  - {name: il-uk, from: IL, to: UK, policy: voip}
  - {name: cy-se, from: CY, to: SE, policy: voip}
  - {name: be-ro, from: BE, to: RO, policy: voip}
  - {name: lu-hr, from: LU, to: HR, policy: voip}
  - {name: lt-it, from: LT, to: IT, policy: voip}
  - {name: sl-fr, from: SL, to: FR, policy: voip}
  - {name: pl-es, from: PL, to: ES, policy: voip}
  - {name: bg-nl, from: BG, to: NL, policy: voip}
events:
  - {at: 1s, fail_links: 1}
duration: 5s
strict: false
