apiVersion: v2
name: scopegate
description: An authorization gateway for monitoring APIs
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.27.0-0"
keywords: [proxy, authorization, monitoring, audit]
