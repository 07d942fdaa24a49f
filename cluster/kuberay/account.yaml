# The identity of the Ray pods. With workload identity, give it the role below and create no storage Secret.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: distindex
  # annotations:
  #   eks.amazonaws.com/role-arn: arn:aws:iam::ACCOUNT:role/distindex
