# A Dask cluster on Kubernetes, and one extraction on it. This has never been run on a real one.
#
# It needs an image named featurestore, with `pip install ".[s3]"` done in a copy of this project,
# and a secret with the AWS settings (add AWS_ENDPOINT_URL for a store of another make):
#
#   kubectl create secret generic featurestore-s3 --from-literal AWS_REGION=... \
#     --from-literal AWS_ACCESS_KEY_ID=... --from-literal AWS_SECRET_ACCESS_KEY=...
#   kubectl apply -f kubernetes.yaml
#   kubectl logs -f job/featurestore-extract
apiVersion: apps/v1
kind: Deployment
metadata:
  name: featurestore-scheduler
spec:
  selector:
    matchLabels: {app: featurestore, role: scheduler}
  template:
    metadata:
      labels: {app: featurestore, role: scheduler}
    spec:
      containers:
        - name: scheduler
          image: featurestore:0.1.0
          command: [dask, scheduler, --no-dashboard]
          resources:
            requests: {cpu: "1", memory: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: featurestore-scheduler
spec:
  selector: {app: featurestore, role: scheduler}
  ports:
    - port: 8786
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: featurestore-workers
spec:
  replicas: 8
  selector:
    matchLabels: {app: featurestore, role: worker}
  template:
    metadata:
      labels: {app: featurestore, role: worker}
    spec:
      containers:
        - name: worker
          image: featurestore:0.1.0
          command: [dask, worker, "tcp://featurestore-scheduler:8786"]
          # A thread a core: each drives a process of its own.
          args: [--nthreads, "4", --memory-limit, 12GiB, --no-dashboard]
          envFrom:
            - secretRef: {name: featurestore-s3}
          resources:
            requests: {cpu: "4", memory: 12Gi}
            limits: {memory: 12Gi}
---
# Whoever reaches a Dask port can run code there, so only these pods may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: featurestore
spec:
  podSelector:
    matchLabels: {app: featurestore}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: featurestore}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: featurestore-extract
spec:
  # A new attempt goes on from the last version that was published.
  backoffLimit: 3
  podFailurePolicy:
    rules:
      # A wrong call, or done with some recordings failed: running it again changes neither.
      - action: FailJob
        onExitCodes: {operator: In, values: [2, 3]}
  template:
    metadata:
      labels: {app: featurestore, role: driver}
    spec:
      restartPolicy: Never
      containers:
        - name: driver
          image: featurestore:0.1.0
          command: [featurestore, extract, "s3://my-bucket/ecg"]
          args: [--store, "s3://my-bucket/store", --scheduler, "tcp://featurestore-scheduler:8786"]
          envFrom:
            - secretRef: {name: featurestore-s3}
          resources:
            requests: {cpu: "1", memory: 4Gi}
