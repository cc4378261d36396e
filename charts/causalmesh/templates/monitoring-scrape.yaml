{{- $values := .Values.monitoring.podMonitor }}
{{- if include "causalmesh.wantsMonitoringKind" (list . $values.enabled "PodMonitor") }}
{{- range $component := list "cache" "operator" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "causalmesh.fullname" $ }}-{{ $component }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "causalmesh.monitoringLabels" (list $ $values.labels) | nindent 4 }}
spec:
  {{- if eq $component "cache" }}
  selector:
    matchLabels:
      app.kubernetes.io/name: causalmesh
      app.kubernetes.io/component: cache
  namespaceSelector: {{ ternary (dict "any" true) (dict "matchNames" $.Values.watchNamespaces) (empty $.Values.watchNamespaces) | toJson }}
  podTargetLabels: [app.kubernetes.io/name, app.kubernetes.io/component, causalmesh.io/cluster]
  {{- else }}
  selector:
    matchLabels: {{- include "causalmesh.operatorSelector" $ | nindent 6 }}
  podTargetLabels: [app.kubernetes.io/name, app.kubernetes.io/component, app.kubernetes.io/instance]
  {{- end }}
  podMetricsEndpoints:
    - port: http
      path: /metrics
      {{- with $values.interval }}
      interval: {{ . }}
      {{- end }}
{{- end }}
{{- end }}
