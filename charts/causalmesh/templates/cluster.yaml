{{- if .Values.cluster.enabled }}
{{- if and .Values.watchNamespaces (not (has .Release.Namespace .Values.watchNamespaces)) }}
{{- fail (printf "cluster.enabled puts a resource in %s: add that namespace to watchNamespaces" .Release.Namespace) }}
{{- end }}
apiVersion: causalmesh.io/v1alpha1
kind: CausalMeshCluster
metadata:
  name: {{ .Values.cluster.name | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "causalmesh.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
    {{- /* Helm cannot create a resource together with its definition. So the first time it is a hook,
    marked as the release's own, which lets upgrades manage it like any other object. A render with no cluster
    to look at, as for Argo CD or Kustomize, gets no hook: they would make the resource anew each time. */}}
    {{- if and .Release.IsInstall .Values.crd.install (not (.Capabilities.APIVersions.Has "causalmesh.io/v1alpha1")) (lookup "v1" "Namespace" "" "default") }}
    helm.sh/hook: post-install
    meta.helm.sh/release-name: {{ .Release.Name | quote }}
    meta.helm.sh/release-namespace: {{ .Release.Namespace | quote }}
    {{- end }}
spec: {{- toYaml .Values.cluster.spec | nindent 2 }}
{{- end }}
