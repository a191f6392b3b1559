# The standard 69-bus feeder: M. E. Baran and F. F. Wu, "Optimal capacitor placement on radial
# distribution systems", IEEE Transactions on Power Delivery 4(1), 1989, doi:10.1109/61.19265.
# The figures are those of MATPOWER's case69.
# The level, prices and banks are capalloc's defaults, not the authors'.
format: 1
name: 69-bus feeder
network:
  base_kv: 12.66
  sources: [{bus: 1, voltage_pu: 1.0}]
  lines:
    - {from: 1, to: 2, r_ohm: 0.0005, x_ohm: 0.0012}
    - {from: 2, to: 3, r_ohm: 0.0005, x_ohm: 0.0012}
    - {from: 3, to: 4, r_ohm: 0.0015, x_ohm: 0.0036}
    - {from: 4, to: 5, r_ohm: 0.0251, x_ohm: 0.0294}
    - {from: 5, to: 6, r_ohm: 0.366, x_ohm: 0.1864}
    - {from: 6, to: 7, r_ohm: 0.381, x_ohm: 0.1941}
    - {from: 7, to: 8, r_ohm: 0.0922, x_ohm: 0.047}
    - {from: 8, to: 9, r_ohm: 0.0493, x_ohm: 0.0251}
    - {from: 9, to: 10, r_ohm: 0.819, x_ohm: 0.2707}
    - {from: 10, to: 11, r_ohm: 0.1872, x_ohm: 0.0619}
    - {from: 11, to: 12, r_ohm: 0.7114, x_ohm: 0.2351}
    - {from: 12, to: 13, r_ohm: 1.03, x_ohm: 0.34}
    - {from: 13, to: 14, r_ohm: 1.044, x_ohm: 0.34}
    - {from: 14, to: 15, r_ohm: 1.058, x_ohm: 0.3496}
    - {from: 15, to: 16, r_ohm: 0.1966, x_ohm: 0.065}
    - {from: 16, to: 17, r_ohm: 0.3744, x_ohm: 0.1238}
    - {from: 17, to: 18, r_ohm: 0.0047, x_ohm: 0.0016}
    - {from: 18, to: 19, r_ohm: 0.3276, x_ohm: 0.1083}
    - {from: 19, to: 20, r_ohm: 0.2106, x_ohm: 0.069}
    - {from: 20, to: 21, r_ohm: 0.3416, x_ohm: 0.1129}
    - {from: 21, to: 22, r_ohm: 0.014, x_ohm: 0.0046}
    - {from: 22, to: 23, r_ohm: 0.1591, x_ohm: 0.0526}
    - {from: 23, to: 24, r_ohm: 0.3463, x_ohm: 0.1145}
    - {from: 24, to: 25, r_ohm: 0.7488, x_ohm: 0.2475}
    - {from: 25, to: 26, r_ohm: 0.3089, x_ohm: 0.1021}
    - {from: 26, to: 27, r_ohm: 0.1732, x_ohm: 0.0572}
    - {from: 3, to: 28, r_ohm: 0.0044, x_ohm: 0.0108}
    - {from: 28, to: 29, r_ohm: 0.064, x_ohm: 0.1565}
    - {from: 29, to: 30, r_ohm: 0.3978, x_ohm: 0.1315}
    - {from: 30, to: 31, r_ohm: 0.0702, x_ohm: 0.0232}
    - {from: 31, to: 32, r_ohm: 0.351, x_ohm: 0.116}
    - {from: 32, to: 33, r_ohm: 0.839, x_ohm: 0.2816}
    - {from: 33, to: 34, r_ohm: 1.708, x_ohm: 0.5646}
    - {from: 34, to: 35, r_ohm: 1.474, x_ohm: 0.4873}
    - {from: 3, to: 36, r_ohm: 0.0044, x_ohm: 0.0108}
    - {from: 36, to: 37, r_ohm: 0.064, x_ohm: 0.1565}
    - {from: 37, to: 38, r_ohm: 0.1053, x_ohm: 0.123}
    - {from: 38, to: 39, r_ohm: 0.0304, x_ohm: 0.0355}
    - {from: 39, to: 40, r_ohm: 0.0018, x_ohm: 0.0021}
    - {from: 40, to: 41, r_ohm: 0.7283, x_ohm: 0.8509}
    - {from: 41, to: 42, r_ohm: 0.31, x_ohm: 0.3623}
    - {from: 42, to: 43, r_ohm: 0.041, x_ohm: 0.0478}
    - {from: 43, to: 44, r_ohm: 0.0092, x_ohm: 0.0116}
    - {from: 44, to: 45, r_ohm: 0.1089, x_ohm: 0.1373}
    - {from: 45, to: 46, r_ohm: 0.0009, x_ohm: 0.0012}
    - {from: 4, to: 47, r_ohm: 0.0034, x_ohm: 0.0084}
    - {from: 47, to: 48, r_ohm: 0.0851, x_ohm: 0.2083}
    - {from: 48, to: 49, r_ohm: 0.2898, x_ohm: 0.7091}
    - {from: 49, to: 50, r_ohm: 0.0822, x_ohm: 0.2011}
    - {from: 8, to: 51, r_ohm: 0.0928, x_ohm: 0.0473}
    - {from: 51, to: 52, r_ohm: 0.3319, x_ohm: 0.114}
    - {from: 9, to: 53, r_ohm: 0.174, x_ohm: 0.0886}
    - {from: 53, to: 54, r_ohm: 0.203, x_ohm: 0.1034}
    - {from: 54, to: 55, r_ohm: 0.2842, x_ohm: 0.1447}
    - {from: 55, to: 56, r_ohm: 0.2813, x_ohm: 0.1433}
    - {from: 56, to: 57, r_ohm: 1.59, x_ohm: 0.5337}
    - {from: 57, to: 58, r_ohm: 0.7837, x_ohm: 0.263}
    - {from: 58, to: 59, r_ohm: 0.3042, x_ohm: 0.1006}
    - {from: 59, to: 60, r_ohm: 0.3861, x_ohm: 0.1172}
    - {from: 60, to: 61, r_ohm: 0.5075, x_ohm: 0.2585}
    - {from: 61, to: 62, r_ohm: 0.0974, x_ohm: 0.0496}
    - {from: 62, to: 63, r_ohm: 0.145, x_ohm: 0.0738}
    - {from: 63, to: 64, r_ohm: 0.7105, x_ohm: 0.3619}
    - {from: 64, to: 65, r_ohm: 1.041, x_ohm: 0.5302}
    - {from: 11, to: 66, r_ohm: 0.2012, x_ohm: 0.0611}
    - {from: 66, to: 67, r_ohm: 0.0047, x_ohm: 0.0014}
    - {from: 12, to: 68, r_ohm: 0.7394, x_ohm: 0.2444}
    - {from: 68, to: 69, r_ohm: 0.0047, x_ohm: 0.0016}
  loads:
    - {bus: 6, p_kw: 2.6, q_kvar: 2.2}
    - {bus: 7, p_kw: 40.4, q_kvar: 30}
    - {bus: 8, p_kw: 75, q_kvar: 54}
    - {bus: 9, p_kw: 30, q_kvar: 22}
    - {bus: 10, p_kw: 28, q_kvar: 19}
    - {bus: 11, p_kw: 145, q_kvar: 104}
    - {bus: 12, p_kw: 145, q_kvar: 104}
    - {bus: 13, p_kw: 8, q_kvar: 5.5}
    - {bus: 14, p_kw: 8, q_kvar: 5.5}
    - {bus: 16, p_kw: 45.5, q_kvar: 30}
    - {bus: 17, p_kw: 60, q_kvar: 35}
    - {bus: 18, p_kw: 60, q_kvar: 35}
    - {bus: 20, p_kw: 1, q_kvar: 0.6}
    - {bus: 21, p_kw: 114, q_kvar: 81}
    - {bus: 22, p_kw: 5.3, q_kvar: 3.5}
    - {bus: 24, p_kw: 28, q_kvar: 20}
    - {bus: 26, p_kw: 14, q_kvar: 10}
    - {bus: 27, p_kw: 14, q_kvar: 10}
    - {bus: 28, p_kw: 26, q_kvar: 18.6}
    - {bus: 29, p_kw: 26, q_kvar: 18.6}
    - {bus: 33, p_kw: 14, q_kvar: 10}
    - {bus: 34, p_kw: 19.5, q_kvar: 14}
    - {bus: 35, p_kw: 6, q_kvar: 4}
    - {bus: 36, p_kw: 26, q_kvar: 18.6}
    - {bus: 37, p_kw: 26, q_kvar: 18.6}
    - {bus: 39, p_kw: 24, q_kvar: 17}
    - {bus: 40, p_kw: 24, q_kvar: 17}
    - {bus: 41, p_kw: 1.2, q_kvar: 1}
    - {bus: 43, p_kw: 6, q_kvar: 4.3}
    - {bus: 45, p_kw: 39.2, q_kvar: 26.3}
    - {bus: 46, p_kw: 39.2, q_kvar: 26.3}
    - {bus: 48, p_kw: 79, q_kvar: 56.4}
    - {bus: 49, p_kw: 384.7, q_kvar: 274.5}
    - {bus: 50, p_kw: 384.7, q_kvar: 274.5}
    - {bus: 51, p_kw: 40.5, q_kvar: 28.3}
    - {bus: 52, p_kw: 3.6, q_kvar: 2.7}
    - {bus: 53, p_kw: 4.3, q_kvar: 3.5}
    - {bus: 54, p_kw: 26.4, q_kvar: 19}
    - {bus: 55, p_kw: 24, q_kvar: 17.2}
    - {bus: 59, p_kw: 100, q_kvar: 72}
    - {bus: 61, p_kw: 1244, q_kvar: 888}
    - {bus: 62, p_kw: 32, q_kvar: 23}
    - {bus: 64, p_kw: 227, q_kvar: 162}
    - {bus: 65, p_kw: 59, q_kvar: 42}
    - {bus: 66, p_kw: 18, q_kvar: 13}
    - {bus: 67, p_kw: 18, q_kvar: 13}
    - {bus: 68, p_kw: 28, q_kvar: 20}
    - {bus: 69, p_kw: 28, q_kvar: 20}
levels:
  - {name: medium, scale: 1.0, hours: 6760}
costs:
  energy_per_kwh: 0.06
banks:
  sizes: [{kvar: 150, cost_per_kvar: 4}]
  max_per_bus: 3
