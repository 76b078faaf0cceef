# Who may use what through the queue server. The `qserver` command belongs to the group `primary`.
user_groups:
  root:
    allowed_plans: [null] # null stands for all.
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
  primary:
    allowed_plans: [":.*"]
    allowed_devices: [":?.*:depth=2"]
