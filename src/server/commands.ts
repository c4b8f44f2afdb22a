import { createCommandTable } from '../commands/command-table.js';
import { createCommandExecutor } from '../commands/framework/execute.js';
import { createTargetLookup } from '../commands/resources/target-lookup.js';
import type { Backend } from './backend.js';
import type { ServerContext } from './context.js';

/**
 * The table of all commands, and the `execute` function through which SSH, the REST API, MCP and the dashboard run
 * them. SSH also uses `targetLookup`, to find the machine or app that a login names.
 */
export type CommandLayer = ReturnType<typeof createCommandLayer>;

export function createCommandLayer(
  context: ServerContext,
  { storage, core, services, machineModule, deploy, ops }: Backend,
) {
  const { limits, addresses, diskPaths, meters, log } = context;
  const { trustedProxies } = context.config;
  const { db, cluster, blobs, repositories } = storage;
  const {
    audit,
    accounts,
    keys,
    tokens,
    enrolment,
    sessions,
    logins,
    permissions,
    members,
    shareLinks,
    sitePasswords,
    apps,
    previews,
    releases,
    appVariables,
    appLogs,
    tiers,
  } = core;
  const { certificates, domains, domainChecks, webhooks, llm, siteServices } = services;
  const { machines, workloads, machineHost, fleet, environments } = machineModule;
  const {
    runner,
    garbageCollector,
    activeDeploys,
    deployer,
    appControls,
    resumableUploads,
    uploader,
    anonymousSites,
    releaseSources,
    fork,
    abuseReports,
  } = deploy;
  const { accountExporter, accountDeletion } = ops;
  const targetLookup = createTargetLookup({
    apps,
    machines,
    appControls,
    machineHost,
    fleet,
    releases,
    runner,
    workloads,
    certificates,
    addresses,
  });
  return {
    targetLookup,
    commands: createCommandTable({
      targetLookup,
      apps,
      machines,
      appControls,
      permissions,
      machineHost,
      fleet,
      releases,
      runner,
      workloads,
      certificates,
      domains,
      domainChecks,
      appLogs,
      uploader,
      keys,
      repositories,
      deployer,
      previews,
      activeDeploys,
      blobs,
      anonymousSites,
      fork,
      releaseSources,
      resumableUploads,
      siteServices,
      appVariables,
      environments,
      llm,
      members,
      shareLinks,
      sitePasswords,
      tokens,
      webhooks,
      accounts,
      audit,
      accountExporter,
      accountDeletion,
      enrolment,
      logins,
      sessions,
      trustedProxies,
      db,
      diskPaths,
      cluster,
      tiers,
      garbageCollector,
      abuseReports,
      addresses,
      limits,
      meters,
    }),
    execute: createCommandExecutor({ audit, permissions, machineHost, log }),
  };
}
