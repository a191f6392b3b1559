# A made-up rural feeder, to show a case whose rows are in CSV tables beside it.
format: 1
name: Feeder from tables
network:
  base_kv: 13.8
  sources: [{bus: Substation, voltage_pu: 1.02, short_circuit_mva: 120}]
  lines: lines.csv
  loads: loads.csv
levels:
  - {name: night, scale: 0.45, hours: 2920}
  - {name: day, scale: 0.8, hours: 4745}
  - {name: peak, scale: 1.0, hours: 1095}
costs:
  energy_per_kwh: 0.08
banks:
  sizes: [{kvar: 300, cost_per_kvar: 5}, {kvar: 600, cost_per_kvar: 4}]
  max_per_bus: 1
