# NOT RUN: this example is checked against Ray's schema only.
# A CPU head, and up to 16 one-GPU workers that start when a study asks for them. From the checkout:
#   ray up cluster/aws-gpu.yaml
#   ray submit cluster/aws-gpu.yaml sweeps/adaptive.py -- --scale paper --set resources.autoscale=true \
#     --set resources.max_workers=16
cluster_name: mmac-gpu
max_workers: 16
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}             # the head only drives and writes
    node_config:
      InstanceType: m6i.2xlarge
      ImageId: YOUR_AMI             # FILL IN: Ubuntu with NVIDIA's driver and Python 3.11 or later
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 200}}]
  gpu:
    min_workers: 0
    max_workers: 16
    resources: {CPU: 4, GPU: 1}
    node_config:
      InstanceType: g5.xlarge
      ImageId: YOUR_AMI             # FILL IN: the same
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 100}}]
      InstanceMarketOptions: {MarketType: spot}  # a lost node's jobs run again elsewhere

file_mounts:
  ~/.mmac/checkout: .
rsync_exclude: [.git, .venv, /runs, /data]
rsync_filter: [.gitignore]

setup_commands:
  - bash ~/.mmac/checkout/cluster/setup-node.sh
head_setup_commands:
  - python -m pip install --quiet boto3

# The same autoscaler as in cluster.yaml, which is the one that the tests run.
head_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token RAY_enable_autoscaler_v2=0
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379
