{{/* Takes the root, an `enabled` value and a kind of the Prometheus Operator. Empty means no. */}}
{{- define "causalmesh.wantsMonitoringKind" -}}
{{- $enabled := toString (index . 1) }}
{{- $exists := (index . 0).Capabilities.APIVersions.Has (printf "monitoring.coreos.com/v1/%s" (index . 2)) }}
{{- if or (eq $enabled "true") (and (eq $enabled "auto") $exists) }}yes{{ end }}
{{- end }}

{{/* Takes the root and the user's labels, which win: Prometheus may select by any label. */}}
{{- define "causalmesh.monitoringLabels" -}}
{{- mergeOverwrite (include "causalmesh.labels" (index . 0) | fromYaml) (index . 1 | default dict) | toYaml }}
{{- end }}
