# An autoscaling cluster on AWS. Fill in each CHANGE_ME (docs/clusters.md lists them), and then,
# from this folder:
#
#     aws iam create-service-linked-role --aws-service-name spot.amazonaws.com  # Once an account.
#     ray submit cluster.yaml pipelines/train_hjm.py --start

# A cluster is known by its name alone. Whoever starts one of the same name with another key or
# other settings replaces its head, without being asked. So each user needs a name of their own.
cluster_name: pemc-CHANGE_ME-your-name
max_workers: 22
upscaling_speed: 10
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    # With no CPUs on offer, the head only drives, and all work goes to workers.
    resources: {CPU: 0}
    max_workers: 0
    node_config:
      <<: &every_node
        # Ubuntu 24.04 with NVIDIA driver 580 or later, in the region above.
        ImageId: ami-CHANGE_ME
        # Without your own group, the launcher makes one that opens SSH to the world.
        SecurityGroupIds: [sg-CHANGE_ME]
        MetadataOptions: {HttpTokens: required}
        BlockDeviceMappings:
          - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 100, VolumeType: gp3, Encrypted: true}}
      InstanceType: m7i.xlarge
      IamInstanceProfile: {Name: CHANGE_ME-pemc-head}
  cpu:
    resources: {CPU: 16}
    min_workers: 0
    max_workers: 20
    node_config:
      <<: *every_node
      InstanceType: c7a.4xlarge
      InstanceMarketOptions: {MarketType: spot}
      IamInstanceProfile: &worker_role {Name: CHANGE_ME-pemc-worker}
  gpu:
    resources: {CPU: 4, GPU: 1}
    min_workers: 0
    max_workers: 2
    node_config:
      <<: *every_node
      InstanceType: g6.xlarge
      InstanceMarketOptions: {MarketType: spot}
      IamInstanceProfile: *worker_role

# Each `--start` reads all that is listed here, even what is excluded below. So do not list the whole
# checkout, with the gigabytes of its .venv.
file_mounts:
  ~/pemc-ray/pemc_ray: pemc_ray
  ~/pemc-ray/examples: examples
  ~/pemc-ray/pyproject.toml: pyproject.toml
  ~/pemc-ray/constraints.txt: constraints.txt
  ~/pemc-ray/README.md: README.md
  ~/pemc-ray/LICENSE: LICENSE
rsync_exclude: ["**/.git", "**/.git/**", __pycache__]
rsync_filter: [.gitignore]

initialization_commands: []
setup_commands:
  # A new machine runs its own upgrades first, and they hold apt's locks.
  - cloud-init status --wait > /dev/null || true
  - for try in $(seq 60); do sudo apt-get update -qq && break; sleep 10; done
  - sudo apt-get -o DPkg::Lock::Timeout=600 install -y -qq python3-venv
  - python3 -m venv ~/venv
  # The usual torch comes with several gigabytes of CUDA, which only a GPU can use.
  - >-
    nvidia-smi > /dev/null 2>&1 ||
    ~/venv/bin/pip install -q --no-deps $(grep ^torch== ~/pemc-ray/constraints.txt)
    --index-url https://download.pytorch.org/whl/cpu
  - ~/venv/bin/pip install -q -c ~/pemc-ray/constraints.txt 'ray[default,train,data]==2.61.0' boto3 ~/pemc-ray
  # `ray submit` runs a bare `python` in a login shell, so the shell must hold these.
  - echo 'export PATH=~/venv/bin:$PATH PEMC_STORE=s3://CHANGE_ME/models AWS_REGION=us-east-1' > ~/.pemc
  - grep -q .pemc ~/.bashrc || echo '. ~/.pemc' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

# A Ray that is up is left alone, so a second `--start` cannot end a job that is running.
head_start_ray_commands:
  - >-
    ray status > /dev/null 2>&1 || (ulimit -n 65536;
    ray start --head --port=6379 --node-ip-address=$(hostname -I | cut -d' ' -f1)
    --dashboard-host=127.0.0.1 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml)
worker_start_ray_commands:
  - >-
    pgrep -x raylet || (ulimit -n 65536;
    ray start --address=$RAY_HEAD_IP:6379 --node-ip-address=$(hostname -I | cut -d' ' -f1))
