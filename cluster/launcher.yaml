# Ray's cluster launcher on AWS: ray up cluster/launcher.yaml
# Set the image, the region and both instance profiles. The head's profile must also let it launch workers.
cluster_name: distindex
auth_mode: token
max_workers: 16
idle_timeout_minutes: 5

provider:
  type: aws
  region: eu-west-1  # in a region for which Ray has no default machine image, give each node_config an ImageId
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: distindex:0.2.0
  container_name: distindex
  pull_before_run: true
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # the head runs drivers, and neither tasks nor actors
    node_config:
      InstanceType: m7a.xlarge
      IamInstanceProfile: {Name: distindex-head}
  worker:
    min_workers: 2
    max_workers: 16
    resources: {}
    node_config:
      InstanceType: m7a.2xlarge
      IamInstanceProfile: {Name: distindex-worker}
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 200, VolumeType: gp3}

# The image has everything. Left out, these would install a nightly build of Ray over it.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379
