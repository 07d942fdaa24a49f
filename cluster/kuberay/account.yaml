# The identity of the head pod, which KubeRay lets patch pods and the cluster, for its autoscaler.
# With workload identity, give it the role below and create no storage Secret.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: distindex
  # annotations:
  #   eks.amazonaws.com/role-arn: arn:aws:iam::ACCOUNT:role/distindex
