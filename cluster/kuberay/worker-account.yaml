# The identity of the worker pods, which have no business with Kubernetes' API.
# With workload identity, give it the role below and create no storage Secret.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: distindex-worker
  # annotations:
  #   eks.amazonaws.com/role-arn: arn:aws:iam::ACCOUNT:role/distindex
automountServiceAccountToken: false
