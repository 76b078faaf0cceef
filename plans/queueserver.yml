# Settings for bluesky-queueserver. With Redis running, start it from the folder above this one:
#   start-re-manager --config plans/queueserver.yml
network:
  zmq_control_addr: tcp://127.0.0.1:60615 # Only this computer may send plans.
  zmq_info_addr: tcp://127.0.0.1:60625
  redis_addr: 127.0.0.1:6379
startup:
  startup_script: plans/queueserver.py
  user_group_permissions_path: plans/user_group_permissions.yaml
  existing_plans_and_devices_path: existing_plans_and_devices.yaml # The manager writes this list.
