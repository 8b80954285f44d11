# A Ray cluster of your own machines. Fill in the four lines marked FILL IN, then, from this folder:
#   ray up cluster.yaml
#   ray submit cluster.yaml sweeps/adaptive.py
# Each machine needs sshd, rsync, and Python 3.11 or later with venv. See docs/clusters.md.
cluster_name: mmac

provider:
  type: local
  head_ip: YOUR_HEAD_ADDRESS        # FILL IN
  worker_ips: []                    # FILL IN, or leave empty for one machine

auth:
  ssh_user: YOUR_LOGIN              # FILL IN
  ssh_private_key: ~/.ssh/id_ed25519  # FILL IN

# `ray submit` copies only the script, so every node installs this checkout.
file_mounts:
  ~/.mmac/checkout: .
rsync_exclude: [.git, .venv, /runs, /data]
rsync_filter: [.gitignore]

setup_commands:
  - bash ~/.mmac/checkout/cluster/setup-node.sh

# The launcher sends its token to every node, and RAY_AUTH_MODE makes each of Ray's ports demand it.
# The launcher turns on Ray's second autoscaler, which never starts the workers listed above. The first one does.
head_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token RAY_enable_autoscaler_v2=0
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379
