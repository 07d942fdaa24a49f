# A standing cluster for notebooks, batches and the nightly schedule. docs/deploying.md has its Secrets.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: distindex
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token
    secretName: distindex-ray-token
  enableInTreeAutoscaling: true
  autoscalerOptions:
    idleTimeoutSeconds: 300
    securityContext:
      allowPrivilegeEscalation: false
      capabilities: {drop: [ALL]}
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"  # the head runs drivers, and neither tasks nor actors
    template:
      spec:
        serviceAccountName: distindex
        securityContext:
          runAsNonRoot: true
          runAsUser: 1000
          runAsGroup: 1000
          fsGroup: 1000
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: ray-head
            image: distindex:0.2.0
            envFrom:
              - secretRef: {name: distindex-storage, optional: true}
            resources:
              requests: {cpu: "4", memory: 8Gi}
              limits: {cpu: "4", memory: 8Gi}
            securityContext:
              allowPrivilegeEscalation: false
              capabilities: {drop: [ALL]}
  workerGroupSpecs:
    - groupName: workers
      # Searches use the nodes that are up and ask for no more, so keep enough for them.
      replicas: 2
      minReplicas: 2
      maxReplicas: 16
      rayStartParams: {}
      template:
        spec:
          serviceAccountName: distindex-worker
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            runAsGroup: 1000
            fsGroup: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: ray-worker
              image: distindex:0.2.0
              envFrom:
                - secretRef: {name: distindex-storage, optional: true}
              resources:
                requests: {cpu: "8", memory: 32Gi}
                limits: {cpu: "8", memory: 32Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: cache, mountPath: /home/ray/cache}
          volumes:
            - name: cache
              emptyDir: {sizeLimit: 12Gi}  # above the default cache_size of 10 GiB
