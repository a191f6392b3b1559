# The 14-bus system of da Silva Junior et al., "Metodologia heuristica construtiva para alocacao de
# bancos de capacitores em sistemas de distribuicao de energia elétrica", which prints no data for it.
# This is the three-feeder system of Civanlar et al. (1988): its sources merged into bus 1, buses 4-16
# renumbered 2-14, ties open, capacitors netted off the loads. Impedances are twice the published
# ones, as inferred from the paper's losses. The heavy level is 2.5, as in the paper's tables (its
# text says 2.45). The paper's own solutions break its voltage limits, so these are only reported.
format: 1
name: 14-bus system
network:
  base_kv: 23
  sources: [{bus: 1, voltage_pu: 1.0}]
  lines:
    - {from: 1, to: 2, r_ohm: 0.7935, x_ohm: 1.058}
    - {from: 2, to: 3, r_ohm: 0.8464, x_ohm: 1.1638}
    - {from: 2, to: 4, r_ohm: 0.9522, x_ohm: 1.9044}
    - {from: 4, to: 5, r_ohm: 0.4232, x_ohm: 0.4232}
    - {from: 1, to: 6, r_ohm: 1.1638, x_ohm: 1.1638}
    - {from: 6, to: 7, r_ohm: 0.8464, x_ohm: 1.1638}
    - {from: 6, to: 8, r_ohm: 1.1638, x_ohm: 1.1638}
    - {from: 7, to: 9, r_ohm: 1.1638, x_ohm: 1.1638}
    - {from: 7, to: 10, r_ohm: 0.8464, x_ohm: 1.1638}
    - {from: 1, to: 11, r_ohm: 1.1638, x_ohm: 1.1638}
    - {from: 11, to: 12, r_ohm: 0.9522, x_ohm: 1.2696}
    - {from: 11, to: 13, r_ohm: 0.8464, x_ohm: 1.1638}
    - {from: 13, to: 14, r_ohm: 0.4232, x_ohm: 0.4232}
    - {from: 3, to: 9, r_ohm: 0.4232, x_ohm: 0.4232, closed: false}
    - {from: 8, to: 12, r_ohm: 0.4232, x_ohm: 0.4232, closed: false}
    - {from: 5, to: 14, r_ohm: 0.9522, x_ohm: 1.2696, closed: false}
  loads:
    - {bus: 2, p_kw: 2000, q_kvar: 1600}
    - {bus: 3, p_kw: 3000, q_kvar: 400}
    - {bus: 4, p_kw: 2000, q_kvar: -400}
    - {bus: 5, p_kw: 1500, q_kvar: 1200}
    - {bus: 6, p_kw: 4000, q_kvar: 2700}
    - {bus: 7, p_kw: 5000, q_kvar: 1800}
    - {bus: 8, p_kw: 1000, q_kvar: 900}
    - {bus: 9, p_kw: 600, q_kvar: -500}
    - {bus: 10, p_kw: 4500, q_kvar: -1700}
    - {bus: 11, p_kw: 1000, q_kvar: 900}
    - {bus: 12, p_kw: 1000, q_kvar: -1100}
    - {bus: 13, p_kw: 1000, q_kvar: 900}
    - {bus: 14, p_kw: 2100, q_kvar: -800}
levels:
  - {name: light, scale: 0.5, hours: 1000}
  - {name: medium, scale: 1.0, hours: 6760}
  - {name: heavy, scale: 2.5, hours: 1000, vmin_pu: 0.9}
costs:
  energy_per_kwh: 0.06
banks:
  sizes: [{kvar: 150, cost_per_kvar: 4}]
  max_per_bus: 1
limits:
  vmin_pu: 0.95
  vmax_pu: 1.05
  enforce: false
