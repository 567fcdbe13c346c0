# For the Dask operator. Pods listen on their own addresses, without TLS: whoever can reach them
# can run code on them, so keep the namespace closed with a network policy.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: grabp
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: grabp-dist:local
          args: [dask, scheduler, --port=8786, --no-dashboard, "--dashboard-address=:8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
          resources:  # the driver and its working set live here
            limits: {cpu: "4", memory: 8Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: grabp
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        # The operator calls this port, by its name, to scale down and to autoscale.
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: grabp-dist:local
          args:
            - dask
            - worker
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=4
            - --memory-limit=8GiB
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          resources:
            limits: {cpu: "4", memory: 8Gi}
