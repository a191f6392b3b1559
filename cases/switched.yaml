# An invented rural feeder whose substation runs high to hold up the far end at peak. Banks enough
# for the peak would push it over 1.05 pu at night, so the best plan switches some of them off.
format: 1
name: Rural feeder with light-load overvoltage
network:
  base_kv: 11
  sources: [{bus: substation, voltage_pu: 1.045, short_circuit_mva: 120}]
  lines:
    - {from: substation, to: depot, r_ohm: 0.55, x_ohm: 0.75}
    - {from: depot, to: village, r_ohm: 0.70, x_ohm: 0.95}
    - {from: village, to: crossroads, r_ohm: 0.80, x_ohm: 1.05}
    - {from: crossroads, to: mill, r_ohm: 0.95, x_ohm: 1.10}
    - {from: mill, to: quarry, r_ohm: 1.20, x_ohm: 1.25}
    - {from: village, to: dairy, r_ohm: 1.30, x_ohm: 0.90}
    - {from: dairy, to: orchard, r_ohm: 1.50, x_ohm: 1.00}
    - {from: crossroads, to: pumps, r_ohm: 1.40, x_ohm: 1.10}
  loads:
    - {bus: depot, p_kw: 380, q_kvar: 240}
    - {bus: village, p_kw: 620, q_kvar: 330}
    - {bus: crossroads, p_kw: 210, q_kvar: 130}
    - {bus: mill, p_kw: 480, q_kvar: 410}
    - {bus: quarry, p_kw: 540, q_kvar: 470}
    - {bus: dairy, p_kw: 260, q_kvar: 170}
    - {bus: orchard, p_kw: 190, q_kvar: 140}
    - {bus: pumps, p_kw: 350, q_kvar: 300}
levels:
  - {name: night, scale: 0.25, hours: 1500}
  - {name: day, scale: 0.7, hours: 6260}
  - {name: peak, scale: 1.1, hours: 1000}
costs:
  energy_per_kwh: 0.06
banks:
  sizes: [{kvar: 300, cost_per_kvar: 3}]
  max_per_bus: 2
  model: impedance
  switched: {extra_cost: 2500}
limits:
  vmin_pu: 0.97
  vmax_pu: 1.05
