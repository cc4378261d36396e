{{- $values := .Values.monitoring.alerts }}
{{- $disabled := $values.disabled | default list }}
{{- $overrides := $values.overrides | default dict }}
{{- $leader := "causalmesh_operator_leader" }}
{{- $ownLeader := printf "%s{namespace=%q, app_kubernetes_io_instance=%q}" $leader .Release.Namespace .Release.Name }}
{{- $names := list }}
{{- $groups := list }}
{{- range $path, $_ := .Files.Glob "alerts/*.yaml" }}
  {{- range $group := ($.Files.Get $path | fromYaml).groups }}
    {{- $rules := list }}
    {{- range $rule := $group.rules }}
      {{- $names = append $names $rule.alert }}
      {{- $_ := set $rule "expr" (replace $leader $ownLeader $rule.expr) }}
      {{- $runbook := printf "%s#%s" ($values.runbookUrl | default "docs/monitoring.md") (lower $rule.alert) }}
      {{- $_ := set $rule.annotations (ternary "runbook" "runbook_url" (empty $values.runbookUrl)) $runbook }}
      {{- $_ := mergeOverwrite $rule.labels ($values.ruleLabels | default dict) }}
      {{- $_ := mergeOverwrite $rule (get $overrides $rule.alert | default dict) }}
      {{- if not (has $rule.alert $disabled) }}
        {{- $rules = append $rules $rule }}
      {{- end }}
    {{- end }}
    {{- if $rules }}
      {{- $groups = append $groups (set $group "rules" $rules) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- range concat $disabled (keys $overrides | sortAlpha) }}
  {{- if not (has . $names) }}
    {{- fail (printf "monitoring.alerts names %q, which is no alert: use one of %s" . (join ", " $names)) }}
  {{- end }}
{{- end }}
{{- if include "causalmesh.wantsMonitoringKind" (list . $values.enabled "PrometheusRule") }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "causalmesh.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "causalmesh.monitoringLabels" (list . $values.labels) | nindent 4 }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}
