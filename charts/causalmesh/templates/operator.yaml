apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "causalmesh.operatorName" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "causalmesh.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels: {{- include "causalmesh.operatorSelector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "causalmesh.operatorSelector" . | fromYaml) .Values.operator.podLabels | toYaml | nindent 8 }}
      {{- $scrape := dict "prometheus.io/scrape" "true" "prometheus.io/port" "8080" "prometheus.io/path" "/metrics" }}
      annotations: {{- mergeOverwrite $scrape .Values.operator.podAnnotations | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ include "causalmesh.operatorName" . }}
      {{- include "causalmesh.podSettings" . | nindent 6 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "causalmesh.operatorSelector" . | nindent 14 }}
      containers:
        - name: operator
          command: [causalmesh-operator, run]
          args: {{- include "causalmesh.operatorArguments" . | nindent 12 }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          {{- include "causalmesh.containerSettings" . | nindent 10 }}
{{- if gt (int .Values.operator.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "causalmesh.operatorName" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "causalmesh.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "causalmesh.operatorSelector" . | nindent 6 }}
{{- end }}
