// Load a NodeSet2 file in node-opcua, and print the variables that a client would find by browsing.
// Usage: node load_nodeset.js FILE.xml
const ua = require("node-opcua");

async function main() {
  const space = ua.AddressSpace.create();
  await ua.generateAddressSpace(space, [ua.nodesets.standard, process.argv[2]]);
  const folder = space.rootFolder.objects.getFolderElementByName("mpcd");
  const variables = folder.getFolderElements().map((node) => ({
    name: node.browseName.name,
    node: node.nodeId.toString().replace(/^ns=\d+/, `nsu=${node.namespaceUri}`),
    type: node.dataTypeObj.browseName.name,
    length: node.valueRank === 1 ? node.arrayDimensions[0] : null,
    writable: Boolean(node.accessLevel & ua.AccessLevelFlag.CurrentWrite),
  }));
  console.log(JSON.stringify(variables));
  space.dispose();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
