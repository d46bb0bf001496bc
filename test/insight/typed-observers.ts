// Compiled by tracing.test.js, and never run.

import { trace } from '@opentelemetry/api'
import { type AccessLogOptions, createGateway, type GatewayEvent } from 'foreshore'

const accessLog: AccessLogOptions = { sample: 0.1, redact: ['address'] }
const onEvent = (event: GatewayEvent): number => (event.type === 'purge' ? event.sequence : event.time)

createGateway({ routes: [], accessLog, onEvent, tracer: trace.getTracer('shop') })
// @ts-expect-error: a provider is not a tracer
createGateway({ routes: [], tracer: trace.getTracerProvider() })
