# Reindexes every night on the cluster of cluster.yaml. It is a CronJob because RayCronJob cannot forbid overlap.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: distindex-reindex
spec:
  schedule: "17 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 21600
  jobTemplate:
    spec:
      # The Ray job outlives a pod that is lost, so a retry could overlap with it.
      backoffLimit: 0
      # A run that hangs must not block the next night. This ends the pod, and `timeout` below the Ray job.
      activeDeadlineSeconds: 63000
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            runAsGroup: 1000
            fsGroup: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: submitter
              image: distindex:0.2.0
              # It waits for the job, and fails if the job does.
              command: [ray, job, submit, --address, "http://distindex-head-svc:8265", --]
              args:
                - timeout
                - --signal=INT
                - --kill-after=10m
                - 17h
                - python
                - /opt/distindex/jobs/reindex.py
                - s3://lake/ecg.index
                - --report=s3://lake/reports/ecg.json
                - --retain=7d
                - --on-bad=skip
                - --max-skipped=5%
              env:
                - {name: RAY_AUTH_MODE, value: token}
                - name: RAY_AUTH_TOKEN
                  valueFrom:
                    secretKeyRef: {name: distindex-ray-token, key: auth_token}
              resources:
                requests: {cpu: 100m, memory: 512Mi}
                limits: {memory: 512Mi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
