seed: 0
trials: 1
rounds: 2
evaluate_every: 2
schemes:
- name: level3-plus
  receiver: level3
  solver: quasi-newton
  combiner: mmse
  cluster_size: null
  csi: estimated
  max_iterations: 500
  tolerance: null
  payload: update
  symbols: correlated
  real_part: true
  sketch_size: 128
  max_power_dbm: null
scheme_overrides:
  solver: quasi-newton
network:
  aps: 4
  ap_antennas: 4
  cells: 4
  bs_antennas: 64
  distribution_mode: 2
  area_m: 100.0
  height_m: 10.0
  ap_layout: auto
  bs_layout: auto
  ap_positions: null
  bs_positions: null
  device_positions: null
  propagation:
    reference_gain_db: -30.5
    exponent: 3.67
    shadowing_db: 4.0
    decorrelation_m: 9.0
    angular_spread_deg: 15.0
radio:
  max_power_dbm: 20.0
  pilot_power_dbm: 20.0
  noise_dbm: -96.0
  phase_error_deg: 0.0
  transmission: fast
groups:
  wine:
    task: wine
    client_app: null
    model: null
    app_config: {}
    devices: 3
    samples_per_device: null
    learning_rate: 0.1
    weight: 1.0
    max_power_dbm: null
    local_steps: 1
    batch_size: null
    partition: iid
    dirichlet_alpha: 0.5
    shards_per_device: 2
    dropout: 0.0
group_overrides: {}
sweep: {}
data_dir: null
device: cpu
threads: 1
save_models: true
checkpoint_seconds: 10.0
round_timeout_seconds: 120.0
node_timeout_seconds: 180.0
