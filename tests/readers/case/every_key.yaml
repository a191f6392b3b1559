# Made up, to use every key of the format.
format: 1
name: "Every key: yes"
network:
  base_kv: 11
  buses:
    - {bus: grid, base_kv: 33}
    - {bus: "010", base_kv: 0.4, vmin_pu: 0.9, vmax_pu: 1.1, internal: false}
  sources:
    - {bus: grid, voltage_pu: 1.02, angle_deg: 5, short_circuit_mva: 500, x_over_r: 8}
  lines:
    - {from: a, to: "NO", name: 'main, "old"', r_ohm: 0.6, x_ohm: 0.4, b_us: 90, g_us: 1, max_a: 300}
    - {from: "NO", to: c, r_ohm: 1.0e-5, x_ohm: 0.7, max_kw: 4000, max_kva: 5000}
    - {from: c, to: "null", r_ohm: 0, x_ohm: 0}
    - {from: a, to: c, r_ohm: 1, x_ohm: 1, b_us: 200, open_at: to}
    - {from: a, to: "null", r_ohm: 1, x_ohm: 1, closed: false}
  transformers:
    - {from: grid, to: a, rated_kva: 8000, r_percent: 0.5, x_percent: 8, ratio: 0.975, shift_deg: 30}
    - {from: c, to: "010", r_ohm: 0.002, x_ohm: 0.01, from_kv: 11, to_kv: 0.42, no_load_kw: 1,
       no_load_kvar: 3, max_from_a: 40, max_to_a: 900}
  loads:
    - {bus: "NO", p_kw: 900, q_kvar: 600, model: current, name: mill}
    - {bus: "null", p_kw: 500, q_kvar: 400, model: impedance}
    - {bus: "010", p_kw: 200, q_kvar: 90}
  shunts:
    - {bus: c, kvar: 150, p_kw: 0.2, rated_kv: 12}
  generators:
    - {bus: "010", p_kw: 50, q_kvar: -10}
    - {bus: a, p_kw: 300, voltage_pu: 1.03}
levels:
  - {name: "off", scale: 0.4, hours: 3000, generation_scale: 0, vmin_pu: 0.97, vmax_pu: 1.08}
  - {name: "on", scale: 1, hours: 5760}
costs: {energy_per_kwh: 0.07, demand_per_kw: 90, horizon_years: 5, discount_rate: 0.08,
        load_growth: 0.02, upkeep_share: 0.01}
banks:
  sizes: [{kvar: 300, cost_per_kvar: 4}, {kvar: 150, cost_per_kvar: 5}]
  max_per_bus: 2
  max_total: 4
  budget: 9000
  site_cost: 200
  candidates: ["NO", c, "010"]
  forbidden: ["010"]
  model: impedance
  switched: {extra_cost: 300}
limits: {vmin_pu: 0.95, vmax_pu: 1.1, min_power_factor: 0.5, max_loading_percent: 90,
         enforce: false, enforce_network: false}
