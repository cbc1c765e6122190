# It needs a claim, gridsentry-site, that holds the fitted site, and a secret, gridsentry-kafka,
# with the keys ca.pem and password. Set the image, the broker and the user to your own.
apiVersion: v1
kind: Service
metadata:
  name: gridsentry-workers
spec:
  clusterIP: None
  selector: { app: gridsentry-worker }
  ports:
    - { name: metrics, port: 9464 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: gridsentry-worker
spec:
  serviceName: gridsentry-workers
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: gridsentry-worker }
  template:
    metadata:
      labels: { app: gridsentry-worker }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: worker
          image: gridsentry:0.1.0
          # A pod keeps its name, and so its areas, across a restart.
          args:
            - worker
            - /data/site
            - --broker=kafka:9092
            - --name=$(POD_NAME)
            - --listen=0.0.0.0:9464
            - --log-json
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - { name: GRIDSENTRY_KAFKA_SASL, value: SCRAM-SHA-512 }
            - { name: GRIDSENTRY_KAFKA_USERNAME, value: site-worker }
            - { name: GRIDSENTRY_KAFKA_PASSWORD_FILE, value: /secrets/password }
            - { name: GRIDSENTRY_KAFKA_CA, value: /secrets/ca.pem }
          ports:
            - { name: metrics, containerPort: 9464 }
          # A first start compiles the kernels.
          startupProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: site, mountPath: /data/site, readOnly: true }
            - { name: secrets, mountPath: /secrets, readOnly: true }
            - { name: cache, mountPath: /cache }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: site
          persistentVolumeClaim: { claimName: gridsentry-site, readOnly: true }
        - name: secrets
          secret: { secretName: gridsentry-kafka }
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata: { name: cache }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 1Gi } }
