# Watches the index every night, after nightly.yaml has reindexed it. What a longer reindex adds is seen the next night.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: distindex-watch
spec:
  schedule: "17 5 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 21600
  jobTemplate:
    spec:
      # The next night catches up, and a retry would not mend a night with no new data.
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
              # It waits for the job, and fails if the job does or if there was no new data.
              command: [ray, job, submit, --address, "http://distindex-head-svc:8265", --]
              args:
                - timeout
                - --signal=INT
                - --kill-after=10m
                - 17h
                - python
                - /opt/distindex/jobs/watch.py
                - s3://lake/ecg.index
                - s3://lake/ecg.watch
                - --patterns=s3://lake/patterns/
                - --anomalies=2
                - --output=s3://lake/alerts/
                - --alerts-ok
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
