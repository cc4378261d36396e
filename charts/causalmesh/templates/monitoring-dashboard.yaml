{{- $values := .Values.monitoring.dashboard }}
{{- if $values.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "causalmesh.fullname" . }}-dashboard
  namespace: {{ $values.namespace | default .Release.Namespace | quote }}
  labels: {{- include "causalmesh.monitoringLabels" (list . $values.labels) | nindent 4 }}
  {{- with $values.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
data: {{- (.Files.Glob "dashboards/*.json").AsConfig | nindent 2 }}
{{- end }}
